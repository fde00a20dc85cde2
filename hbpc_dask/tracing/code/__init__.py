"""From a program to routines, and from those to LLVM code."""
