"""The paper's numbers: by the power of two of the inner or outer paths, the learned and the simulated value, each with
its standard deviation."""

TABLE_1 = {
    4: (0.0454, 0.0093, 0.0455, 0.0073), 5: (0.0513, 0.0011, 0.0517, 0.0008), 6: (0.0523, 0.0004, 0.0518, 0.0006),
    7: (0.0526, 0.0003, 0.0515, 0.0001), 8: (0.0525, 0.0002, 0.0517, 0.0002), 9: (0.0527, 0.0002, 0.0515, 0.0002),
}  # fmt: skip
TABLE_2 = {
    5: (0.0345, 0.0008, 0.0350, 0.0021), 6: (0.0333, 0.0003, 0.0326, 0.0004), 7: (0.0334, 0.0002, 0.0330, 0.0003),
    8: (0.0336, 0.0002, 0.0332, 0.0002), 9: (0.0336, 0.0001, 0.0331, 0.0001),
}  # fmt: skip
TABLE_3 = {
    8: (0.4785, 0.0428, 0.0517, 0.0431), 9: (0.5113, 0.0450, 0.5108, 0.0450), 10: (0.4966, 0.0448, 0.4912, 0.0447),
    11: (0.5022, 0.0421, 0.5012, 0.0435),
}  # fmt: skip
TABLE_4 = {
    5: (0.4953, 0.0618, 0.4941, 0.0615), 6: (0.5022, 0.0424, 0.5013, 0.0435), 7: (0.5079, 0.0346, 0.5066, 0.0342),
    8: (0.5158, 0.0221, 0.5151, 0.0221), 9: (0.5023, 0.0164, 0.5029, 0.0164),
}  # fmt: skip
TABLE_5 = {
    5: (1.8197, 0.0386, 1.7587, 0.0287), 6: (1.7125, 0.0104, 1.6799, 0.0116), 7: (1.6605, 0.0037, 1.6376, 0.0091),
    8: (1.6458, 0.0023, 1.6290, 0.0089), 9: (1.6439, 0.0019, 1.6283, 0.0061),
}  # fmt: skip
# The simulated value and its standard deviation for maturities 0.5, 1 and 2, by (variance adjustment, bias control).
TABLE_6 = {
    (True, False): ((2.561, 0.035), (4.236, 0.042), (6.363, 0.054)),
    (False, True): ((2.493, 0.041), (3.734, 0.061), (5.130, 0.089)),
    (True, True): ((2.291, 0.035), (2.890, 0.037), (3.961, 0.055)),
}
# By example, outer and inner paths, and estimator.
MISPRINTS = {("burgers-100", 64, 256, "simulated"): "a digit has slipped, since the rest of the column is near 0.5"}
# What it takes for true, by example and maturity.
BENCHMARKS = {
    ("allen-cahn-100", 0.3): "0.0528", ("allen-cahn-100", 1.0): "0.0338",
    ("burgers-100", 0.2): "0.5000", ("reaction-diffusion-100", 0.5): "1.6000",
    ("funding-max-spread-100", 0.5): "21.299", ("geometric-put-20", 0.5): "2.153", ("geometric-put-20", 1.0): "2.871",
    ("geometric-put-20", 2.0): "3.754",
}  # fmt: skip
UNDISCOUNTED = "its 'real price' is that of the American put without discounting"
