"""Turns a function written for NumPy into the text of a .cu model.

A user writes one observation's update, `step(p, state, y)`. It becomes a kernel in five stages.

1. **It runs on numbers** (`numpy_step`). A trial on draws from the prior shows the shape of the
   state, and whether the step returns a log density or a distribution.
2. **It runs on symbols** (`trace`). The step is called again, with arrays whose elements are nodes
   of an expression graph (`nodes`, `arrays`). NumPy does the indexing and broadcasting itself, and
   each arithmetic operation adds a node where it would have computed a number. What NumPy cannot
   hand to such an array, such as `np.zeros` or `stats.norm`, is replaced in a private copy of the
   function (`standins`, `laws`). An `if` on the data is run both ways, and the results are joined.
3. **The graph is written as C++** (`bodies`, `source`), one line for each node. Every node knows
   what it depends on, so whatever needs only the parameters goes into the model's constructor and
   is computed once, not at each observation.
4. **Those lines are differentiated** (`reverse`, `derivatives`). They are read backwards to give a
   reverse pass, which is compiled only if the gradient is asked for.
5. **The kernel is checked** (`agreement`). It is used only if it gives the first stage's log
   densities. Otherwise the model keeps running on NumPy.

The first attempt writes a line for every element of every array, because such code runs fastest.
If it would take too long to compile, a second attempt keeps long arrays as arrays, and writes each
operation on them as one loop or one call to a matrix routine (`blocks`, `products`, `linear`).

Stages 2 and 3 also write a state space's matrices for the Kalman filter (`system`), a latent
model's distributions for the particle filter (`latent`), and a DSGE model's equations.
"""

# These two modules need the class `Traced`, and it needs their functions. So they enter them in
# its tables when they are imported, which must happen before anything is traced.
from . import linear, products

__all__ = ["linear", "products"]
