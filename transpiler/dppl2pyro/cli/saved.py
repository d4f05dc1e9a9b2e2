"""`dppl2pyro show` and `dppl2pyro compare`, which work on saved fits."""

from argparse import Namespace

from dppl_runtime.script import OptionError, Output, compare_saved, show_saved

from dppl2pyro.cli.arguments import UsageError


def output_of(arguments: Namespace) -> Output:
    return Output(
        format=arguments.format,
        predict=arguments.predict,
        out=arguments.out,
        plot=arguments.plot,
        kind=arguments.plot_kind or "all",
        x=arguments.plot_x,
        by=arguments.plot_by,
    )


def perform_on_saved(arguments: Namespace) -> int:
    if arguments.command == "compare":
        return compare_saved(arguments.fits)
    try:
        return show_saved(arguments.fits[0], output_of(arguments))
    except OptionError as error:
        raise UsageError(error) from None
