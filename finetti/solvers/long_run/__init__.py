"""The stationary law of a managed surplus, its long-run cost, and the policies that make that least."""
