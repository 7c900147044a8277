"""What differs between machines: the width of a group, the entry point, and the launch."""
