"""`tablecombine lapses`: Renshaw and Haberman's models, lattice of hypotheses and residuals, on one table."""

import argparse

from tablecombine import actuarial
from tablecombine.cli.arguments import add_common_arguments, add_where, print_warnings, require_other_file, where_from
from tablecombine.display.json import to_json
from tablecombine.errors import InputError
from tablecombine.papers.drawing import checked_path, new_figure, save
from tablecombine.store.write_frame import write_frame


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", help="lapses and policies exposed, classified by factors")
    parser.add_argument("--factors", required=True, metavar="A,B", help="the columns that define the cells")
    parser.add_argument("--count", default="lapses", metavar="COLUMN", help="the lapses (default: lapses)")
    parser.add_argument("--trials", default="policies", metavar="COLUMN", help="the exposed (default: policies)")
    parser.add_argument("--formula", help='such as "age + duration * type" (default: the main effects)')
    parser.add_argument("--errors", choices=["binomial", "normal"], default="binomial", help="(default: binomial)")
    parser.add_argument(
        "--no-lapses",
        choices=["omit", "half"],
        help="normal model: omit such cells (default), or add 1/2 to all counts",
    )
    parser.add_argument("--dispersion", metavar="X", help='binomial model: a number (default: 1), or "estimate"')
    parser.add_argument("--against", action="append", metavar="FORMULA", help="test these, not the model's neighbours")
    parser.add_argument("--beyond", type=float, default=3.0, metavar="X", help="an outlier's residual (default: 3)")
    parser.add_argument("--plot-lattice", metavar="FILE", help="draw the lattice, as .svg, .png or .pdf")
    parser.add_argument("--plot-residuals", metavar="FILE", help="draw the residuals")
    parser.add_argument("-o", "--output", metavar="FILE", help="write each cell's residual, as .csv, .parquet or .h5")
    add_where(parser)
    add_common_arguments(parser)


def run(args: argparse.Namespace) -> int:
    require_other_file(args.output, [args.table])
    plots = [checked_path(name).resolve() for name in (args.plot_lattice, args.plot_residuals) if name]
    if len(set(plots)) < len(plots):
        raise InputError("--plot-lattice and --plot-residuals need different files.")
    try:
        dispersion = float(args.dispersion)
    except (TypeError, ValueError):
        dispersion = args.dispersion
    model = actuarial.lapse_model(
        args.table,
        args.count,
        trials=args.trials,
        factors=args.factors,
        formula=args.formula,
        errors=args.errors,
        no_lapses=args.no_lapses,
        dispersion=dispersion,
        where=where_from(args.where),
        sheet=args.sheet,
        decimal=args.decimal,
    )
    outliers, lattice = model.outliers(args.beyond), model.lattice(args.against)
    if args.output:
        write_frame(model.residuals, args.output)
    if args.plot_lattice:
        lattice.plot(figure := new_figure())
        save(figure, args.plot_lattice)
    if args.plot_residuals:
        model.plot_residuals(figure := new_figure(), args.beyond)
        save(figure, args.plot_residuals)
    if args.json:
        names = ("formula", "deviance", "df", "dispersion", "coefficients", "without_lapses", "residuals", "warnings")
        record = {"errors": args.errors, **{name: getattr(model, name) for name in names}}
        print(to_json({**record, "outliers": outliers, "lattice": lattice.table}))
    else:
        print(f"{model.summary(args.beyond)}\n\n{lattice.summary()}")
    print_warnings(model.warnings)
    return 0
