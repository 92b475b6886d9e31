"""Penalties f₁(x), one family a file. `base.Penalty` says what each must supply."""
