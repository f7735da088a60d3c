"""Works beside `pm.sample`: starts for it, a comparison with it, and a robust posterior."""
