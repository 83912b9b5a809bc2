"""A user's `Method` in a run. It keeps its own state, and is told only when the run's differs from that."""

from typing import Any

from torch import Tensor

from zosga_torch.methods.method import Method, core_of
from zosga_torch.methods.policy import Context, Policy, State, Update
from zosga_torch.network import Network


class UsersMethod(Policy):
    def __init__(self, method: Method) -> None:
        super().__init__(core_of(method).rule.feasible)
        self._method, self.learning_steps = method, method.learning_steps
        self._held: State = {}

    def require(self, network: Network) -> None:
        core_of(self._method).rule.require(network)

    def _state(self) -> State:
        self._held = {name: getattr(self._method, name) for name in self._method.state}
        return self._held

    def _at(self, state: State, steps: int) -> Method:
        method = self._method
        if state is not self._held or steps != method.steps:
            header = {name: value for name, value in method.state_dict().items() if name not in method.state}
            method.load_state_dict(header | state | {"steps": steps})
            self._held = state
        return method

    def start(self, theta: Tensor, context: Context) -> State:
        return self._state()

    def ask(self, state: State, context: Context) -> tuple[Tensor, Any]:
        return context.oracle.network.coefficients(self._at(state, context.clock.step).ask()), None

    def tell(self, state: State, context: Context, note: Any, channels: Tensor) -> tuple[Any, Update]:
        solution = self._method.tell(channels)
        return solution, Update(self._state(), self._method.step_size, self._method.gradient)

    def result(self, state: State, steps: int) -> Tensor:
        return self._at(state, steps).result()
