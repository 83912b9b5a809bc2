"""The C++ kernels, and how they are built, cached and launched.

A kernel solves a batch of independent problems. Its terms:

- The *tape* is the working memory of one problem. Inputs are copied onto it, and outputs from it. On a GPU it
  lies in shared memory, and a large operand may stay in global memory instead.
- On a CPU, each SIMD *lane* has a problem of its own. On a GPU, a *team* of threads shares one problem.
- *Bands* are the parts of one problem, such as subcarriers, that share a power budget.
"""
