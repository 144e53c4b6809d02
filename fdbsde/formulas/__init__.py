"""The formula language: its tree, its parser, calculus on it, and its compiler."""
