"""Answers from records alone: panels of choices, and logs of transitions."""
