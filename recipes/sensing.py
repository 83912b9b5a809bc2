"""The sum rate against the power on a radar target. It writes sensing.png, in about three minutes."""

from zosga_torch import Objective, Scenario, plot, simulate


class Sensing(Objective):
    traceable = True
    extra_receivers = 1  # the last row of H is the target

    def constraints(self, h, w, noise, least_dbm):
        on_target = (h[..., -1:, :] @ w).abs().square().sum(-1)
        return on_target / 10 ** (least_dbm[..., None] / 10 - 3) - 1


if __name__ == "__main__":
    scenario = Scenario.load("one_irs", irs_shape=[10, 10])  # its fourth user is the target
    results = [
        simulate(scenario, objective={"name": Sensing, "least_dbm": dbm}, method=method, simulations=32, steps=steps)
        for method, steps in {"no_irs": 1, "zosga_adaptive": 2000, "instantaneous": 1}.items()
        for dbm in (-90, -82, -78, -75, -72, -69)
    ]
    for result in results:
        print(
            result.settings["method.name"],
            result.settings["objective.least_dbm"],
            result.sum_rate,
            result.infeasible_share,
        )
    (axes,) = plot(results, "sum_rate", against="least_dbm")
    axes.set_xlabel("Least power on the target (dBm)")
    axes.figure.savefig("sensing.png", dpi=130)
