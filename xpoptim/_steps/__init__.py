"""Answers made of many solves: several starts, two precisions, and chunks."""
