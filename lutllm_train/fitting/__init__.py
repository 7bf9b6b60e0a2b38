"""Closed-form and greedy fits of one projection: plain functions from tensors to tensors."""
