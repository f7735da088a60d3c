"""The public calls that fit."""
