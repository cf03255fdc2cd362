import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import polars as pl
from joblib import Parallel, delayed
from numpyro.diagnostics import effective_sample_size
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model

import claimlayer
from benchmarks.measure import process, seconds
from books import OUTSIDE
from claimlayer.api.books import data_of

GROUPS = (353, 388, 620, 833, 1066)
STUDY = OUTSIDE / "schedule_p/meyers200.toml"
ORIGIN, AGE = np.nonzero(np.add.outer(range(10), range(10)) < 10)


def _full_model(logs):
    """The changing settlement rate model with all 30 parameters sampled. `logs` are of losses over premium."""
    logelr, gamma = numpyro.sample("logelr", dist.Normal(-0.4, 10**0.5)), numpyro.sample("gamma", dist.Normal(0, 0.05))
    alpha, beta = (numpyro.sample(name, dist.Normal(0, 10**0.5).expand([9])) for name in ("alpha", "beta"))
    sigma = jnp.sqrt(numpyro.sample("steps", dist.Uniform(1e-5, 1).expand([10]))[::-1].cumsum()[::-1])
    mean = logelr + jnp.append(0.0, alpha)[ORIGIN] + jnp.append(beta, 0.0)[AGE] * (1 - gamma) ** ORIGIN
    numpyro.sample("losses", dist.Normal(mean, sigma[AGE]), obs=logs)


def _plain_nuts():
    """Compiled once for all triangles, like ours. Gives the least effective sample size of four chains."""
    info = initialize_model(jax.random.PRNGKey(0), _full_model, model_args=(np.zeros(55),), dynamic_args=True)

    @jax.jit
    def chain(logs, key):
        begin, advance = hmc(info.potential_fn(logs), algo="NUTS")
        state = begin(info.param_info.z, 500, rng_key=key)
        return jax.lax.scan(lambda current, _: (advance(current), current.z), state, length=1000)[1]

    def one(logs, number):
        with jax.enable_x64(True):
            return np.column_stack(
                [np.asarray(draws)[500:] for draws in chain(logs, jax.random.PRNGKey(number)).values()]
            )

    return lambda logs: effective_sample_size(
        np.array(Parallel(-1, backend="threading")(delayed(one)(logs, number) for number in range(4)))
    ).min()


def csr():
    """`csr` on five real triangles, compiled beforehand: the worst parameter's effective samples a second."""
    study = claimlayer.Study.load(STUDY).replace(
        losses={"where": f"line = 'CA' and \"group\" in {GROUPS}"}, ranges={"methods": ["csr"]}
    )
    book = claimlayer.read_book(study)
    logs = [np.log(segment.paid / segment.premium[:, None])[ORIGIN, AGE] for segment in data_of(book).segments]
    ours = claimlayer.run(book).mcmc_checks["least_ess"].sum() / seconds(lambda: claimlayer.run(book))
    with jax.enable_x64(True):
        plain, sizes = _plain_nuts(), []
        plain(logs[0])
        elapsed = seconds(lambda: sizes.extend(map(plain, logs)))
    table = pl.DataFrame(
        {
            "sampler": ["claimlayer", "plain NUTS on the full model"],
            "effective samples a second": [ours, sum(sizes) / elapsed],
        }
    )
    return table, {f"five times plain NUTS ({ours * elapsed / sum(sizes):.1f})": ours * elapsed >= 5 * sum(sizes)}


def csr_200():
    """`csr` on all of Meyers' triangles, from a new process."""
    elapsed, peak, _ = process(
        "-c", f"import claimlayer as c; c.run(c.Study.load({str(STUDY)!r}).replace(ranges={{'methods': ['csr']}}))"
    )
    return pl.DataFrame({"seconds": elapsed, "peak GB": peak}), {"in five minutes": elapsed <= 300}


STUDIES = (csr, csr_200)
