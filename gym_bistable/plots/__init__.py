"""Drawing. Plain results in, pictures out."""
