"""Argument checks, the compile decorator and HTML. Nothing here is in the paper."""
