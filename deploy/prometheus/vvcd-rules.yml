groups:
  - name: vvcd
    rules:
      - alert: VvcdDown
        expr: up{job="vvcd"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }}: the daemon does not answer"
          action: "Read `journalctl -u 'vvcd@*'`. Devices return to their own control as their leases end."

      - alert: VvcdLoopStalled
        expr: vvcd_loop_stalled == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }}: the control loop has stalled"
          action: "systemd's watchdog should restart it. If not, restart it, and keep the log."

      - alert: VvcdOutOfBand
        expr: vvcd_violation_pu > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }}: voltage is out of band"
          action: "Run `vvcd status` for the node. Look for a spent budget, a lock-out or a device that is down."

      - alert: VvcdNotInControl
        expr: vvcd_in_control == 0 and ignoring (mode) vvcd_mode{mode="auto"} == 1 unless vvcd_off_day == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }}: in auto, but not in control"
          action: "`vvcd status` says why. Mend the meters, the links or the journal, and control resumes."

      - alert: VvcdJournalFault
        expr: vvcd_alarms{kind="journal"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }}: the journal cannot be used"
          action: "`vvcd status` says why. Free the disk, or move a damaged journal away."

      - alert: VvcdDeviceDown
        expr: vvcd_device_up == 0 unless vvcd_device_tagged == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: {{ $labels.device }} does not answer"
          action: "Check its power and its link. `vvcd check SITE --live` points to the likely cause."

      - alert: VvcdLockedOut
        expr: vvcd_device_locked_out == 1 unless vvcd_device_tagged == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: {{ $labels.device }} is locked out"
          action: "Find why in `vvcd log`, inspect the device, then run `vvcd release SITE DEVICE`."

      - alert: VvcdBudgetNearlySpent
        expr: vvcd_steps_used / (vvcd_steps_allowed > 0) >= 0.8 unless ignoring (window) vvcd_device_tagged == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: {{ $labels.device }} has used most of its steps for the {{ $labels.window }}"
          action: "Look for hunting in `vvcd log`. Raise tap_price_kwh, or the budget if the device can bear it."

      - alert: VvcdModelMismatch
        expr: vvcd_alarms{kind="model_mismatch"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: the model and the meters disagree"
          action: "`vvcd status` names the meter. Check its ratio and phases, then the model's switches and lines."

      - alert: VvcdOutage
        expr: vvcd_alarms{kind="outage"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: part of the feeder is dead"
          action: "The status page shows where. vvcd controls the rest, and takes the part back when it is restored."

      - alert: VvcdUnreportedSwitching
        expr: vvcd_alarms{kind="switched"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: the feeder seems to have been switched"
          action: "`vvcd status` names the switches. Check with the control room, and state them with `vvcd switch`."

      - alert: VvcdNoRoom
        expr: vvcd_alarms{kind="no_room"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: the voltage keeps leaving the band for want of vars"
          action: "`vvcd status` names the node. Set curtail = true if the inverters' owners allow it."

      - alert: VvcdNoPlan
        expr: vvcd_alarms{kind="no_plan"} > 0
        for: 25m  # one failure stands until the next decision, and 15 minutes more
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: the search for a better plan keeps failing"
          action: "`vvcd status` says how. Run `vvcd check SITE`, and keep the log."

      - alert: VvcdHandedBack
        expr: vvcd_alarms{kind="handed_back"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: a device that vvcd could not move is on its own control"
          action: "`vvcd status` names it, and says why. Check that its own control holds the voltage."

      - alert: VvcdOtherMaster
        expr: vvcd_alarms{kind="other_master"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }}: another vvcd holds the devices, so this one stands down"
          action: "Stop one of the two. After a crash that lost the journal, it resumes by itself."

      - alert: VvcdLeftHeld
        expr: vvcd_alarms{kind="left_held"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: a device that is tagged or has left the site may still be held"
          action: "`vvcd status` names it. Restore its link or its entry, or write it off with `vvcd release SITE DEVICE`."

      - alert: VvcdStateLost
        expr: vvcd_alarms{kind="state_lost"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: the state folder was deleted under the daemon"
          action: "vvcd has made it again, without its events. Find what deleted it."

      - alert: VvcdCurveRefused
        expr: vvcd_alarms{kind="curve_refused"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: an inverter has refused a volt-var curve"
          action: "`vvcd status` names it. Check that it lets a master set its curve, and its IEEE 1547 category and var limits."

      - alert: VvcdNoVarControl
        expr: vvcd_alarms{kind="no_var_control"} > 0
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.site }}: an inverter takes no var command"
          action: "`vvcd check SITE --live` says why. Enable its var controls, or give it a profile with no orders."

      - alert: VvcdCurveBudgetSpent
        expr: count without (device) (vvcd_curves_used{window="day"} >= (vvcd_curves_allowed > 0))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: an inverter has used its curves for the day"
          action: "It keeps its last curve. If this recurs, raise curves_per_day as far as its maker allows."

      - alert: VvcdCurtailing
        expr: vvcd_curtailed_kw > 0
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.site }}: PV is being curtailed"
          action: "Look for a tap changer or an inverter that is not controlled. If there is none, the line needs reinforcing."

      - alert: VvcdSwitchStillStated
        expr: vvcd_switches_stated > 0
        for: 12h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.site }}: a switch's position is still stated by hand"
          action: "If the switch has moved since, run `vvcd switch SITE NAME auto`."

      - alert: VvcdNotInAuto
        expr: vvcd_mode{mode="auto"} == 0
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.site }}: the mode is not auto"
          action: "If that is not intended, run `vvcd mode SITE auto`."

      - alert: VvcdMovedByHand
        expr: vvcd_alarms{kind="moved_by_hand"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: someone else has moved a tap changer or a capacitor"
          action: "`vvcd status` names it. If a crew is at work there, tag it. If nobody is, inspect it."

      - alert: VvcdReducing
        expr: vvcd_reduction_percent{what="ordered"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: an emergency voltage reduction stands"
          action: "`vvcd status` says who ordered it, and until when. `vvcd reduce SITE 0` ends it."

      - alert: VvcdStillTagged
        expr: vvcd_device_tagged == 1
        for: 12h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: {{ $labels.device }} is still tagged"
          action: "`vvcd status` says who tagged it, and why. If the work is done, run `vvcd untag SITE DEVICE`."
