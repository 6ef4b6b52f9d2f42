"""Which run each bus made, and which trip that was. Facts only: nothing here knows of money."""
