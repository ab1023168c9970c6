"""Recipes: where they come from, and the keys that every model shares."""
