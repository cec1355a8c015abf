defaults:
  - _self_
  - data: simulation
  - model: auto
  - estimator: rcl_balanced
  - trainer: default
  - logger: null
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# These apply to every data source.
data:
  control: null # the arm that the others are compared with; null infers it
  weights: null # a column of sample weights
  cluster: null # a column: its rows stay in one fold, and errors are cluster-robust
  subgroup: null # a column, or [sex,race]: also report the effects within each of their values
  text: null # a column of free text, or a list of them
  images: null # a column of paths to images, or a list; they start at the table's folder
  categorical: null # [site,grade]: columns whose numbers are labels
  exclude: null # [later_visit,"*_followup"]: every default covariate but these
  frequencies: null # a column of counts: how many identical rows each row stands for
  missing_outcomes: adjust # adjust models who is observed; drop leaves those rows out
  propensity: null # known propensities: a number or a column; with more arms, {a:0.2,b:0.3,c:0.5}
  outcome_pred: null # out-of-fold predictions from elsewhere: {a:column,b:column}
  denominator: null # a column, such as views: the effect on sum(outcome) / sum(denominator)
  imputation: null # a column that numbers stacked imputations, which Rubin's rules then pool
  placebo: null # [bp_before]: outcomes that the treatment cannot affect; an effect is an alarm
  labels: null # {qsmk:quitting smoking}: what the report calls columns; sex=0 names a value
  units: null # kg, the outcome's; or {wt82_71:kg,age:years}

estimand: ate # att (the treated), atc (the controls), or overlap (the rows that could get any arm)
trim: null # 0.05 keeps the rows whose propensities all reach it
within_clusters: true # where the arms vary within clusters, compare them there

encoder: null # a pretrained model's name or folder, for data.text or data.images; or {column:name}
fine_tune: false # train the encoder in each fold
report_examples: true # false leaves words and thumbnails out of the report and its alarms

folds: 5 # parts of the table, each predicted from the others; or a column with each row's fold
repeats: 1 # cross-fit this many times, and average each row's predictions
split: null # [0.63,0.27,0.1] is one train / validation / test split in place of folds
seed: 0 # fixes the folds, the training and any resampling
level: 0.95 # the confidence level of all intervals
model_error: true # RCL's intervals allow for the outcome model having been fitted
small_sample: true # intervals allow for few events, rows or clusters
contrasts: control # pairs adds every pair of arms; factorial is for data.treatment=[email,coupon]
simultaneous: false # intervals that hold together
ratios: null # risk and odds ratios; null gives them for a yes/no outcome
heterogeneity: null # [age,sex] writes heterogeneity.csv: how the effect changes with those

sensitivity: # any of these writes sensitivity.csv and .png: bounds under a hidden confounder
  cf_y: null # its share of the outcome's residual variance; null is 0.03
  cf_d: null # its share of what decides the arm; null is 0.03
  benchmark: null # [age]: it is as strong as these covariates

limits:
  max_arms: 50 # distinct values of the treatment
  max_levels: null # 100,000 for a covariate, 1,000 for subgroups
  max_memory_gb: null # null is half of the machine's memory

title: null # the report's heading
output_dir: null # null is a new folder under outputs/
overwrite: false # true replaces an earlier run in output_dir, but never the study's own table
against_cpu: false # write nothing: run on the GPU and the CPU, and compare effects and time

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: outputs/sweep_${now:%Y-%m-%d_%H-%M-%S}
    subdir: .
  job:
    chdir: false
  help:
    app_name: rcl-torch
    template: |
      rcl-torch estimates average treatment effects from observational data.

        rcl-torch                                    the built-in simulation
        rcl-torch data.path=study.csv data.treatment=drug data.outcome=bp
        rcl-torch study.yaml folds=10                the same keys in a file, and a change
        rcl-torch out/settings.yaml                  an earlier run again
        rcl-torch data=nhefs model=tarnet estimator=rcl_stratified output_dir=out
        rcl-torch model._target_=my_package.Net model.learning_rate=0.001 logger=csv
        rcl-torch experiment=ihdp experiment.replications=100
        rcl-torch --multirun model=auto,tarnet       a table of each job's score and effect
        rcl-torch --version

      `python -m rcl_torch` is the same command, and so is `python train.py` in a checkout.

      == Choices (group=name) ==
      $APP_CONFIG_GROUPS
      == Settings (key=value; a choice has its own, as `rcl-torch data=table --help` shows) ==
      $CONFIG
      Quote a value that holds commas or brackets twice: 'data.outcome="gain [kg]"'
