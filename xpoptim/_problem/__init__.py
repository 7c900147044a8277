"""What is to be solved: parameters, a term to minimise, and options; and how that is posed."""
