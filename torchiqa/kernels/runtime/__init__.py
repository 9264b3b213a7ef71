"""What lies between a formula and its kernel's code.

A *launch* is one run of a compiled function, on a GPU or on the CPU's threads. A kernel's *code* is
the module that makes its launches on one kind of device. A *plan* is all that can be worked out
about a call from its inputs' shapes and types, and is kept for later calls like it.

| File | Its job |
|---|---|
| ``kernel`` | What a kernel's author writes |
| ``dispatch`` | Whether a kernel can take a call, and the plan for that |
| ``plans`` | Running a plan as one step of autograd |
| ``schedule`` | Remembering a plan's launches on a GPU, so that a later call only repeats them |
| ``groups``, ``queue`` | Making the launches of independent calls as one |
| ``loading`` | Importing a device's code, and checking it on first use |
| ``library`` | The same kernels as operators, for ``torch.compile`` |
"""
