"""Deploy and use contracts/Escrow.sol."""
