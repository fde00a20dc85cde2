"""From a program to routines with exact derivatives, and from those to LLVM code."""
