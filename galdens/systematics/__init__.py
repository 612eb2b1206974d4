"""What modulates the counts beside the galaxies' own clustering, and how to model or detect it.

`weights` turns weights and randoms into a completeness. `regression` fits templates of imaging systematics,
`null_tests` looks for those that are left, `anomalies` finds hot pixels and empty regions, and `dipole`
summarises a fitted dipole. All of it works on arrays and surveys, and none of it knows a file or an option.
"""
