"""An ensemble on the live page."""
