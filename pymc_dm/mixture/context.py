"""Finds the model that a call is about."""

import pymc as pm


def given_model(model: object) -> pm.Model | None:
    """The `model` argument, or else the model in context, if there is one."""
    found = pm.Model.get_context(error_if_none=False) if model is None else model
    if found is not None and not isinstance(found, pm.Model):
        raise TypeError(f"model must be a pm.Model; got {type(found).__name__}.")
    return found
