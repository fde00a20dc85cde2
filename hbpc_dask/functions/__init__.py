"""The problem's functions as the method needs them: values, time derivatives and Jacobians, checked."""
