"""What happens to one problem, as pure functions of its state: start, round, review, stopping."""
