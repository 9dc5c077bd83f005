"""Strategy `shi-baran`: Shi and Baran's method, and nothing of our own.

    Fig. 1, the loops and escalation     strategy.py: ShiBaran.decide
    II.A and Fig. 2, the tap search      tap_search.py: TapSearch.search
    Eq. 1 to 4, the Var problem          gradient.py: VarProblem
    Eq. 2 and 5, power flow and loss     grid/flow/solver.py: PowerFlow.solve, PowerFlow.loss_kw
    Eq. 6, the voltage objective         gradient.py: voltage_deviation
    Eq. 7, 8 and Fig. 3, the descent     gradient.py: compensate
    II.C.1, grouping                     control/groups.py: find_groups
    II.C.2 and eq. 9, slave controller   control/groups.py: share_kvar; the process is `vvcd group`
    Eq. 10, var capacity                 control/capacity.py: var_capacity_kvar
    Eq. 14, the reduced gradient         grid/flow/solver.py: objective_gradient, voltage_gradient

Our copy of the paper lacks its figures, so Figs. 2 and 3 follow the text. We had to interpret:

- "Persists during the control cycle": the feeder would have been out of band with no inverter vars
  at every Var loop since the last tap loop.
- A scheduled search has no vars, since that is the condition that it must clear. An escalation has
  the Var loop's best. The Var loop then runs again for the new taps.
- Pruning: a device leaves out raises if the nodes that it feeds are too high, and lowers if they
  are too low, given the choices above it. With both or neither, it tries all five positions.
  Capacitors come last.
- The least violation is the least sum over the nodes of the squared distance from the band.
- The gradient is renewed after each line search, for the loss too. Set points are clipped to
  eq. 10. Out of band, the descent stops at the first step that reaches the band.
- Where eq. 9 would push a node back out, the inverters get the descent's own set points.
- Groups are single-phase, as the paper's inverters are, and are clustered by voltage sensitivity.
- On a radial feeder, our fixed-point power flow is the paper's backward/forward sweep.
"""
