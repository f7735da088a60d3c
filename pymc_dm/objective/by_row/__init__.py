"""Scores and exact Hessians, from the derivatives of each row in its few predictors."""
