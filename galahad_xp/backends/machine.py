"""What work costs on a machine, in seconds. Solvers compare such costs, so only their ratios matter."""

from typing import NamedTuple


class Machine(NamedTuple):
    call: float  # one array operation, however small
    entry: float  # each number that an operation reads from memory
    flop: float  # each arithmetic operation in a product or a factorization of dense matrices
    workspace: int  # the numbers that the arrays for one chunk of a batch should hold

    def within(self, memory: float) -> "Machine":
        """With a workspace that suits so many bytes, with room for the temporaries."""
        return self._replace(workspace=max(1, int(memory) // 32))


CPU = Machine(call=1.5e-6, entry=5e-10, flop=3e-11, workspace=2**22)
"""Measured with NumPy on two cores."""

GPU = Machine(call=1e-5, entry=2e-11, flop=1e-12, workspace=2**27)
"""From the data sheets of mid-range cards. It has not been measured."""
