"""The bridge: it polls an agency's live feed and passes each new fix to a gateway."""
