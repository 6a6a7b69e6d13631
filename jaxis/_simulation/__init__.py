"""The path kernel, and summaries of its output."""
