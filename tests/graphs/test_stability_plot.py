"""graphs/stability.py plots regions and prints their figures."""

from matplotlib.image import imread


def test_it_draws_the_region_and_prints_the_angle(script, tmp_path):
    done = script("stability.py", "--order", "8", "--coupling", "star", "--theta", "tuned", "--points", "30")
    angle, damping = done.stdout.split(", R(∞) = ")
    assert angle == "star, q = 8: α = 87.6°"
    assert damping in ("0.72\n", "0.73\n")  # It lies between the two.
    red, _, blue = imread(tmp_path / "stability.png")[..., :3].T
    assert (blue - red > 0.1).mean() > (red - blue > 0.1).mean() > 0.01


def test_a_method_that_does_not_exist_is_a_usage_error(script):
    assert "order must be even" in script("stability.py", "--order", "5", status=2).stderr
