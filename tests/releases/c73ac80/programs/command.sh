# From the README and docs/fitting.md.
svzoo check --prices index.csv --quotes options.csv
svzoo fit heston --prices index.csv --quotes options.csv --end 2021-02 --seed 1 --out fit
svzoo forecast fit --horizon 10
svzoo predict fit --prices index.csv --quotes options.csv --end 2021-03-05
