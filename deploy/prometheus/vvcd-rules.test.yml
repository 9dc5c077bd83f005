# Run with: promtool test rules vvcd-rules.test.yml
# Each fault begins at 11 minutes; what comes before it must raise nothing.
rule_files:
  - vvcd-rules.yml

tests:
  - input_series:
      - {series: 'up{job="vvcd", site="s"}', values: 1x10 0x60}
    interval: 1m
    alert_rule_test:
      - {eval_time: 3m, alertname: VvcdDown}
      - {eval_time: 11m, alertname: VvcdDown}
      - eval_time: 12m
        alertname: VvcdDown
        exp_alerts:
          - exp_labels: {site: s, severity: critical, job: vvcd}
            exp_annotations:
              summary: "s: the daemon does not answer"
              action: "Read `journalctl -u 'vvcd@*'`. Devices return to their own control as their leases end."

  - input_series:
      - {series: 'vvcd_loop_stalled{site="s"}', values: 0x10 1x60}
    interval: 1m
    alert_rule_test:
      - {eval_time: 3m, alertname: VvcdLoopStalled}
      - {eval_time: 11m, alertname: VvcdLoopStalled}
      - eval_time: 12m
        alertname: VvcdLoopStalled
        exp_alerts:
          - exp_labels: {site: s, severity: critical}
            exp_annotations:
              summary: "s: the control loop has stalled"
              action: "systemd's watchdog should restart it. If not, restart it, and keep the log."

  - input_series:
      - {series: 'vvcd_violation_pu{site="s"}', values: 0 0 0.01 0.01 0x6 0.004x60}
    interval: 1m
    alert_rule_test:
      - {eval_time: 3m, alertname: VvcdOutOfBand}
      - {eval_time: 12m, alertname: VvcdOutOfBand}
      - eval_time: 13m
        alertname: VvcdOutOfBand
        exp_alerts:
          - exp_labels: {site: s, severity: critical}
            exp_annotations:
              summary: "s: voltage is out of band"
              action: "Run `vvcd status` for the node. Look for a spent budget, a lock-out or a device that is down."

  - input_series:
      - {series: 'vvcd_in_control{site="s"}', values: 0x70}
      - {series: 'vvcd_mode{site="s", mode="auto"}', values: 0x10 1x60}
      - {series: 'vvcd_off_day{site="s"}', values: 0x20 1x50}
    interval: 1m
    alert_rule_test:
      - {eval_time: 3m, alertname: VvcdNotInControl}
      - {eval_time: 40m, alertname: VvcdNotInControl}
      - {eval_time: 15m, alertname: VvcdNotInControl}
      - eval_time: 16m
        alertname: VvcdNotInControl
        exp_alerts:
          - exp_labels: {site: s, severity: critical}
            exp_annotations:
              summary: "s: in auto, but not in control"
              action: "`vvcd status` says why. Mend the meters, the links or the journal, and control resumes."

  - input_series:
      - {series: 'vvcd_alarms{site="s", kind="journal"}', values: 0x10 1x60}
      - {series: 'vvcd_alarms{site="s", kind="blind"}', values: 1x70}
    interval: 1m
    alert_rule_test:
      - {eval_time: 3m, alertname: VvcdJournalFault}
      - {eval_time: 11m, alertname: VvcdJournalFault}
      - eval_time: 12m
        alertname: VvcdJournalFault
        exp_alerts:
          - exp_labels: {site: s, severity: critical, kind: journal}
            exp_annotations:
              summary: "s: the journal cannot be used"
              action: "`vvcd status` says why. Free the disk, or move a damaged journal away."

  - input_series:
      - {series: 'vvcd_device_up{site="s", device="d"}', values: 1 0 0 0 1x6 0x60}
    interval: 1m
    alert_rule_test:
      - {eval_time: 3m, alertname: VvcdDeviceDown}
      - {eval_time: 15m, alertname: VvcdDeviceDown}
      - eval_time: 16m
        alertname: VvcdDeviceDown
        exp_alerts:
          - exp_labels: {site: s, severity: warning, device: d}
            exp_annotations:
              summary: "s: d does not answer"
              action: "Check its power and its link. `vvcd check SITE --live` points to the likely cause."

  - input_series:
      - {series: 'vvcd_device_locked_out{site="s", device="d"}', values: 0x10 1x60}
    interval: 1m
    alert_rule_test:
      - {eval_time: 3m, alertname: VvcdLockedOut}
      - {eval_time: 10m, alertname: VvcdLockedOut}
      - eval_time: 11m
        alertname: VvcdLockedOut
        exp_alerts:
          - exp_labels: {site: s, severity: warning, device: d}
            exp_annotations:
              summary: "s: d is locked out"
              action: "Find why in `vvcd log`, inspect the device, then run `vvcd release SITE DEVICE`."

  - input_series:
      - {series: 'vvcd_steps_used{site="s", device="d", window="day"}', values: 63x10 64x60}
      - {series: 'vvcd_steps_allowed{site="s", device="d", window="day"}', values: 80x70}
      - {series: 'vvcd_steps_used{site="s", device="parked", window="day"}', values: 3x70}
      - {series: 'vvcd_steps_allowed{site="s", device="parked", window="day"}', values: 0x70}
    interval: 1m
    alert_rule_test:
      - {eval_time: 3m, alertname: VvcdBudgetNearlySpent}
      - {eval_time: 11m, alertname: VvcdBudgetNearlySpent}
      - eval_time: 12m
        alertname: VvcdBudgetNearlySpent
        exp_alerts:
          - exp_labels: {site: s, severity: warning, device: d, window: day}
            exp_annotations:
              summary: "s: d has used most of its steps for the day"
              action: "Look for hunting in `vvcd log`. Raise tap_price_kwh, or the budget if the device can bear it."

  - input_series:
      - {series: 'vvcd_alarms{site="s", kind="model_mismatch"}', values: 0x10 2x60}
    interval: 1m
    alert_rule_test:
      - {eval_time: 3m, alertname: VvcdModelMismatch}
      - {eval_time: 15m, alertname: VvcdModelMismatch}
      - eval_time: 16m
        alertname: VvcdModelMismatch
        exp_alerts:
          - exp_labels: {site: s, severity: warning, kind: model_mismatch}
            exp_annotations:
              summary: "s: the model and the meters disagree"
              action: "`vvcd status` names the meter. Check its ratio and phases, then the model's switches and lines."

  - input_series:
      - {series: 'vvcd_mode{site="s", mode="auto"}', values: 1x10 0x60}
      - {series: 'vvcd_mode{site="s", mode="off"}', values: 0x70}
    interval: 1m
    alert_rule_test:
      - {eval_time: 3m, alertname: VvcdNotInAuto}
      - {eval_time: 40m, alertname: VvcdNotInAuto}
      - eval_time: 41m
        alertname: VvcdNotInAuto
        exp_alerts:
          - exp_labels: {site: s, severity: info, mode: auto}
            exp_annotations:
              summary: "s: the mode is not auto"
              action: "If that is not intended, run `vvcd mode SITE auto`."

  - input_series:
      - {series: 'vvcd_alarms{site="s", kind="outage"}', values: 0x10 1x60}
    interval: 1m
    alert_rule_test:
      - {eval_time: 11m, alertname: VvcdOutage}
      - eval_time: 12m
        alertname: VvcdOutage
        exp_alerts:
          - exp_labels: {site: s, severity: warning, kind: outage}
            exp_annotations:
              summary: "s: part of the feeder is dead"
              action: "The status page shows where. vvcd controls the rest, and takes the part back when it is restored."

  - input_series:
      - {series: 'vvcd_alarms{site="s", kind="switched"}', values: 0x10 1x60}
    interval: 1m
    alert_rule_test:
      - {eval_time: 11m, alertname: VvcdUnreportedSwitching}
      - eval_time: 12m
        alertname: VvcdUnreportedSwitching
        exp_alerts:
          - exp_labels: {site: s, severity: warning, kind: switched}
            exp_annotations:
              summary: "s: the feeder seems to have been switched"
              action: "`vvcd status` names the switches. Check with the control room, and state them with `vvcd switch`."

  - input_series:
      - {series: 'vvcd_alarms{site="s", kind="no_room"}', values: 0x10 1x60}
    interval: 1m
    alert_rule_test:
      - {eval_time: 11m, alertname: VvcdNoRoom}
      - eval_time: 12m
        alertname: VvcdNoRoom
        exp_alerts:
          - exp_labels: {site: s, severity: warning, kind: no_room}
            exp_annotations:
              summary: "s: the voltage keeps leaving the band for want of vars"
              action: "`vvcd status` names the node. Set curtail = true if the inverters' owners allow it."

  - input_series:
      - {series: 'vvcd_alarms{site="s", kind="no_plan"}', values: 0x10 1x60}
    interval: 1m
    alert_rule_test:
      - {eval_time: 35m, alertname: VvcdNoPlan}
      - eval_time: 36m
        alertname: VvcdNoPlan
        exp_alerts:
          - exp_labels: {site: s, severity: warning, kind: no_plan}
            exp_annotations:
              summary: "s: the search for a better plan keeps failing"
              action: "`vvcd status` says how. Run `vvcd check SITE`, and keep the log."

  - input_series:
      - {series: 'vvcd_alarms{site="s", kind="handed_back"}', values: 0x10 1x60}
    interval: 1m
    alert_rule_test:
      - {eval_time: 11m, alertname: VvcdHandedBack}
      - eval_time: 12m
        alertname: VvcdHandedBack
        exp_alerts:
          - exp_labels: {site: s, severity: warning, kind: handed_back}
            exp_annotations:
              summary: "s: a device that vvcd could not move is on its own control"
              action: "`vvcd status` names it, and says why. Check that its own control holds the voltage."

  - input_series:
      - {series: 'vvcd_alarms{site="s", kind="curve_refused"}', values: 0x10 1x60}
    interval: 1m
    alert_rule_test:
      - {eval_time: 11m, alertname: VvcdCurveRefused}
      - eval_time: 12m
        alertname: VvcdCurveRefused
        exp_alerts:
          - exp_labels: {site: s, severity: warning, kind: curve_refused}
            exp_annotations:
              summary: "s: an inverter has refused a volt-var curve"
              action: "`vvcd status` names it. Check that it lets a master set its curve, and its IEEE 1547 category and var limits."

  - input_series:
      - {series: 'vvcd_alarms{site="s", kind="no_var_control"}', values: 0x10 1x60}
    interval: 1m
    alert_rule_test:
      - {eval_time: 40m, alertname: VvcdNoVarControl}
      - eval_time: 41m
        alertname: VvcdNoVarControl
        exp_alerts:
          - exp_labels: {site: s, severity: info, kind: no_var_control}
            exp_annotations:
              summary: "s: an inverter takes no var command"
              action: "`vvcd check SITE --live` says why. Enable its var controls, or give it a profile with no orders."

  - input_series:
      - {series: 'vvcd_curves_used{site="s", device="d", window="day"}', values: 47x10 48x60}
      - {series: 'vvcd_curves_allowed{site="s", device="d", window="day"}', values: 48x70}
      - {series: 'vvcd_curves_used{site="s", device="d", window="hour"}', values: 6x70}
      - {series: 'vvcd_curves_allowed{site="s", device="d", window="hour"}', values: 6x70}
      - {series: 'vvcd_curves_used{site="s", device="never", window="day"}', values: 0x70}
      - {series: 'vvcd_curves_allowed{site="s", device="never", window="day"}', values: 0x70}
    interval: 1m
    alert_rule_test:
      - {eval_time: 15m, alertname: VvcdCurveBudgetSpent}
      - eval_time: 16m
        alertname: VvcdCurveBudgetSpent
        exp_alerts:
          - exp_labels: {site: s, severity: warning, window: day}
            exp_annotations:
              summary: "s: an inverter has used its curves for the day"
              action: "It keeps its last curve. If this recurs, raise curves_per_day as far as its maker allows."

  - input_series:
      - {series: 'vvcd_curtailed_kw{site="s"}', values: 0 0 5 5 0x6 40x60}
    interval: 1m
    alert_rule_test:
      - {eval_time: 40m, alertname: VvcdCurtailing}
      - eval_time: 41m
        alertname: VvcdCurtailing
        exp_alerts:
          - exp_labels: {site: s, severity: info}
            exp_annotations:
              summary: "s: PV is being curtailed"
              action: "Look for a tap changer or an inverter that is not controlled. If there is none, the line needs reinforcing."

  - input_series:
      - {series: 'vvcd_switches_stated{site="s"}', values: 0x10 1x750}
    interval: 1m
    alert_rule_test:
      - {eval_time: 730m, alertname: VvcdSwitchStillStated}
      - eval_time: 731m
        alertname: VvcdSwitchStillStated
        exp_alerts:
          - exp_labels: {site: s, severity: info}
            exp_annotations:
              summary: "s: a switch's position is still stated by hand"
              action: "If the switch has moved since, run `vvcd switch SITE NAME auto`."

  - input_series:
      - {series: 'vvcd_alarms{site="s", kind="other_master"}', values: 0x10 1x60}
    interval: 1m
    alert_rule_test:
      - {eval_time: 11m, alertname: VvcdOtherMaster}
      - eval_time: 12m
        alertname: VvcdOtherMaster
        exp_alerts:
          - exp_labels: {site: s, severity: critical, kind: other_master}
            exp_annotations:
              summary: "s: another vvcd holds the devices, so this one stands down"
              action: "Stop one of the two. After a crash that lost the journal, it resumes by itself."

  - input_series:
      - {series: 'vvcd_alarms{site="s", kind="left_held"}', values: 0x10 1x60}
    interval: 1m
    alert_rule_test:
      - {eval_time: 11m, alertname: VvcdLeftHeld}
      - eval_time: 12m
        alertname: VvcdLeftHeld
        exp_alerts:
          - exp_labels: {site: s, severity: warning, kind: left_held}
            exp_annotations:
              summary: "s: a device that is tagged or has left the site may still be held"
              action: "`vvcd status` names it. Restore its link or its entry, or write it off with `vvcd release SITE DEVICE`."

  - input_series:
      - {series: 'vvcd_alarms{site="s", kind="state_lost"}', values: 0x10 1x60}
    interval: 1m
    alert_rule_test:
      - {eval_time: 11m, alertname: VvcdStateLost}
      - eval_time: 12m
        alertname: VvcdStateLost
        exp_alerts:
          - exp_labels: {site: s, severity: warning, kind: state_lost}
            exp_annotations:
              summary: "s: the state folder was deleted under the daemon"
              action: "vvcd has made it again, without its events. Find what deleted it."

  - input_series:
      - {series: 'vvcd_alarms{site="s", kind="moved_by_hand"}', values: 0x10 1x60}
    interval: 1m
    alert_rule_test:
      - {eval_time: 11m, alertname: VvcdMovedByHand}
      - eval_time: 12m
        alertname: VvcdMovedByHand
        exp_alerts:
          - exp_labels: {site: s, severity: warning, kind: moved_by_hand}
            exp_annotations:
              summary: "s: someone else has moved a tap changer or a capacitor"
              action: "`vvcd status` names it. If a crew is at work there, tag it. If nobody is, inspect it."

  - input_series:
      - {series: 'vvcd_reduction_percent{site="s", what="ordered"}', values: 0x10 1x60}
    interval: 1m
    alert_rule_test:
      - {eval_time: 11m, alertname: VvcdReducing}
      - eval_time: 12m
        alertname: VvcdReducing
        exp_alerts:
          - exp_labels: {site: s, severity: warning, what: ordered}
            exp_annotations:
              summary: "s: an emergency voltage reduction stands"
              action: "`vvcd status` says who ordered it, and until when. `vvcd reduce SITE 0` ends it."

  - input_series:
      - {series: 'vvcd_device_tagged{site="s", device="ltc"}', values: 0x10 1x779}
    interval: 1m
    alert_rule_test:
      - {eval_time: 730m, alertname: VvcdStillTagged}
      - eval_time: 731m
        alertname: VvcdStillTagged
        exp_alerts:
          - exp_labels: {site: s, severity: warning, device: ltc}
            exp_annotations:
              summary: "s: ltc is still tagged"
              action: "`vvcd status` says who tagged it, and why. If the work is done, run `vvcd untag SITE DEVICE`."

  - input_series:
      - {series: 'vvcd_device_tagged{site="s", device="ltc"}', values: 1x20}
      - {series: 'vvcd_device_up{site="s", device="ltc"}', values: 0x20}
      - {series: 'vvcd_device_locked_out{site="s", device="ltc"}', values: 1x20}
      - {series: 'vvcd_steps_used{site="s", device="ltc", window="day"}', values: 9x20}
      - {series: 'vvcd_steps_allowed{site="s", device="ltc", window="day"}', values: 9x20}
    interval: 1m
    alert_rule_test:
      - {eval_time: 15m, alertname: VvcdDeviceDown}
      - {eval_time: 15m, alertname: VvcdLockedOut}
      - {eval_time: 15m, alertname: VvcdBudgetNearlySpent}
