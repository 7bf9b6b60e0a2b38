"""The forms that a projection takes on its way from dense weights to integer tables."""
