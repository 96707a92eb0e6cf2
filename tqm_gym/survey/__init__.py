"""Estimating from live visitors: tickets that are answered in any order, kept in one file."""
