"""Fines from issue to settlement: tariff, waivers and appeals."""
