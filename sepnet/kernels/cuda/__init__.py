"""Triton kernels. Each time loop runs inside one launch, with one program for each independent item.

Programs never talk to each other. Inside a program, lanes exchange values through Triton's reductions,
which synchronise by themselves, except in `oscillators`, which explains its barriers.
"""
