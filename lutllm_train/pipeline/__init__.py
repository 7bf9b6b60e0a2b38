"""Runs a recipe's stages in a folder that can be resumed."""
