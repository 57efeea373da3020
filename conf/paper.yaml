# What `dcvframe reproduce` runs and shows. The values under `paper` are from Zhou, Wang, Su, Tang,
# Cao and Yang, "Dynamic Controlled Variables Based Dynamic Self-Optimizing Control". The two CSV
# files hold the paper's test states, with optimal costs solved apart from this package.
title: The paper's results, and ours
introduction:
  - >-
    Zhou, Wang, Su, Tang, Cao and Yang, "Dynamic Controlled Variables Based Dynamic Self-Optimizing
    Control". Our values were measured in this run, on scenarios kept out of training.
    The paper's follow in brackets.
  - >-
    One difference runs through all of it. The authors' scripts start the online root finder at
    the true optimal input, which no plant can supply. Our policies see only measurements.

# As in the paper: a general h, and no estimator, filter or stress test.
overrides: [model.branches=0, estimator=none, safety=none, evaluation.stress=false]
runs:
  multivalued: {overrides: [case=toy_multivalued]}
  discontinuous: {overrides: [case=toy_discontinuous]}
  batch_implicit: {overrides: [case=batch_reactor]}
  batch_explicit: {overrides: [case=batch_reactor, window.forecast=1, baseline=none]}
  cstr: {overrides: [case=cstr], test_states: paper_cstr.csv}
  luus: {overrides: [case=luus], test_states: paper_luus.csv, timed: true}
  two_modes: {overrides: [case=luus_two_modes]}

sections:
  - title: "Case 1: a law with two branches"
    figure: {kind: map, name: multivalued, runs: [multivalued]}
    text:
      - >-
        The zero set of h holds both branches of x² − y² = 1. The explicit policy is a least-squares
        fit, so it gives their mean, which lies on neither. Between the branches h crosses zero
        downwards; the policy rejects that root by its slope. There are no samples for |x| < 1.
  - title: "Case 1: a law with a jump"
    figure: {kind: map, name: discontinuous, runs: [discontinuous], zoom: [-0.15, 0.15]}
    text:
      - >-
        Seen from afar, both policies jump. Close up, the explicit one passes through every value
        between the branches, while the roots of h overlap and the DCV's input stays on one of them.
        The paper trains case 1 with the local loss (model=paper_toy); we use the contrastive one.

  - title: "Case 2: the batch reactor in closed loop"
    table:
      columns:
        - {label: "time, h", metric: "{role}.mean_cost", digits: 5}
        # A ratio is the mean violation over the limit itself: 80 °C and 1 l.
        - {label: "T_cf mean ratio, %", metric: "{role}.mean_violations.T_cf", factor: 1.25}
        - {label: "T_cf worst, K", metric: "{role}.violations.T_cf"}
        - {label: "V mean ratio, %", metric: "{role}.mean_violations.final V", factor: 100}
        - {label: "V worst, l", metric: "{role}.violations.final V"}
      rows:
        - label: DCV, explicit forecasting
          run: batch_explicit
          role: policy
          paper: ["20.46", "0.12", "0.3848", "0.01", "0.00027"]
        - label: DCV, implicit forecasting
          run: batch_implicit
          role: policy
          paper: ["22", "0.03", "0.2063", "0.00", "0"]
        - label: explicit policy
          run: batch_implicit
          role: baseline
          paper: ["19.2", "3.54", "5.9521", "3.54", "0.6398"]
        - {label: optimum, run: batch_implicit, role: optimum, paper: ["20.10"]}
    text:
      - >-
        Ten evenly spaced values of k, with no safety filter. The optimum follows from k·t = 0.954404;
        the paper does not list its ten values. A time below the optimum's is bought with the
        violations beside it.
      - >-
        Optimal trajectories all lie on one curve, whatever k is, and teach a policy nothing about
        returning to it. Ours also learn from perturbed trajectories, and treat an input on its bound
        as an inequality. The explicit policy gets the same data and the same rule, so it is a much
        stronger baseline than the paper's. No policy can see k, which leaves some violation in T_cf.
  - title: "Case 2: k is 20 % below nominal"
    figure: {kind: runs, name: batch, runs: [batch_implicit, batch_explicit]}

  - title: "Cases 3 and 4: mean closed-loop cost"
    table:
      columns:
        - {label: optimum, metric: optimum.mean_cost, digits: 6}
        - {label: DCV, metric: policy.mean_cost, digits: 6}
        - {label: explicit policy, metric: baseline.mean_cost, digits: 6}
        - {label: "DCV gap, %", metric: policy.gap_percent, digits: 2}
        - {label: "explicit gap, %", metric: baseline.gap_percent, digits: 2}
      rows:
        - {label: case 3, run: cstr, paper: ["0.07858", "0.07863", "0.07863"]}
        - {label: "case 4, one mode", run: luus, paper: ["0.01632", "0.03689", "0.03689"]}
        - {label: "case 4, two modes", run: two_modes, paper: ["0.01632", "0.03689", "0.11115"]}
    text:
      - >-
        The first two rows use the paper's own 112 and 160 test states. Its text calls these figures
        J − J*, but they are the mean cost J. Its case 3 values arise with a sampling time of 1, not
        3, and the stage cost integrated over time; we use those. Its optimum for case 4 does not
        reproduce: on those states we find the value shown.
      - >-
        The last row cannot be compared figure for figure. The paper reports a second mode in 1,115
        of 1,600 scenarios, but it exists only in the hot corner of that range. So we draw training
        and test states from that corner, where costs are higher. As in the paper, 5 training
        scenarios in 16 contribute their local optimum.
  - title: "Case 4: two modes from one state"
    figure: {kind: modes, name: modes, runs: [two_modes], state: [0.09, 0.09]}
    text:
      - The global optimum cools hard at once. The local one lets the reactor ignite.
  - title: "Case 4: loss by scenario, with both modes in the data"
    figure: {kind: losses, name: two_modes, runs: [two_modes]}
    text:
      - >-
        The explicit policy blends the modes. The DCV keeps a root for each, and takes the one with
        the lower learned cost-to-go.

  - title: "Case 4: time for one step, in ms"
    table:
      columns:
        - {label: re-solving the OCP, metric: timing.resolve_ms}
        - {label: "DCV, newton", metric: timing.policy_newton_ms}
        - {label: "DCV, grid", metric: timing.policy_grid_ms}
        - {label: explicit policy, metric: timing.baseline_newton_ms}
      rows:
        - {label: median, run: luus, paper: ["1021.8", "45.18", "", "3.913"]}
    text:
      - >-
        Ours are timed one after another in one process, over the first steps of the same test
        scenarios. The OCP solver starts from its previous solution, and the policies are called
        from Python and run compiled; the explicit one as c = u − π. The paper used another machine and
        other software, so compare the ratios.
