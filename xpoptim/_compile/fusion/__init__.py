"""Fusing a branch-free function of records into one compiled loop over the rows.

For a few variables, a round is hundreds of NumPy calls that each do one operation per problem,
and their cost is all overhead and memory traffic. Run once on symbols, the same code yields one
problem's arithmetic as a straight line, which LLVM turns into a single SIMD loop. The operations
and their order are unchanged, so the results are the same to the last bit.
"""
