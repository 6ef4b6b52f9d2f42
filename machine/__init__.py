"""The riscv64 image's package list, and the check that it agrees with this computer."""
