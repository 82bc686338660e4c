"""Readers for problem files and sales histories."""
