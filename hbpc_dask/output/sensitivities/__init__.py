"""Following the accepted steps with their sensitivities, across resets and jumps, on every route and grain."""
