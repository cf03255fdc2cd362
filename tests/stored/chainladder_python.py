"""Prints chainladder_python.json: what chainladder-python 0.10.1 gives on Taylor and Ashe's triangle.

Run it in an environment that has that library.
"""

import json

import chainladder as cl
import numpy as np

triangle = cl.load_sample("genins")
premium = triangle.latest_diagonal * 0 + np.linspace(6e6, 9e6, 10)[None, None, :, None]


def links(**options):
    return cl.Development(**options).fit(triangle).ldf_.values.ravel().tolist()


def ultimates(method, developed=triangle, **options):
    return method.fit(developed, **options).ultimate_.values.ravel().tolist()


def with_tail(**options):
    return ultimates(cl.Chainladder(), cl.TailCurve(**options).fit_transform(cl.Development().fit_transform(triangle)))


found = {
    "simple": links(average="simple"),
    "regression": links(average="regression"),
    "simple, latest 3": links(average="simple", n_periods=3),
    "windows": links(n_periods=[3, 5, -1, -1, -1, -1, -1, -1, -1]),
    "without high and low": links(drop_high=True, drop_low=True),
    "simple, latest 5 without high": links(average="simple", n_periods=5, drop_high=True),
    "without a diagonal": links(drop=[(str(2001 + origin), 12 * (6 - origin)) for origin in range(6)]),
    "exponential": with_tail(curve="exponential"),
    "inverse power": with_tail(curve="inverse_power"),
    "weibull": with_tail(curve="weibull"),
    "exponential, attached": with_tail(curve="exponential", fit_period=(36, None), attachment_age=84),
    "expected losses": ultimates(cl.ExpectedLoss(apriori=0.7), sample_weight=premium),
    "benktander": ultimates(cl.Benktander(apriori=0.7, n_iters=2), sample_weight=premium),
    "benktander, 4 rounds": ultimates(cl.Benktander(apriori=0.7, n_iters=4), sample_weight=premium),
    "cape cod with trend and decay": ultimates(cl.CapeCod(trend=0.04, decay=0.8), sample_weight=premium),
}
mack = cl.MackChainladder().fit(cl.Development(sigma_interpolation="mack").fit_transform(triangle))
found["mack's parts"] = [
    float(part.values.ravel()[-1]) for part in (mack.total_process_risk_, mack.total_parameter_risk_)
]
print(json.dumps(found, indent=1))
