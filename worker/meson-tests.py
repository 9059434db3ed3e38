"""Prints, as JSON, the tests and test setups of a Meson build, of which introspection gives only a part. They are in
pickles, whose classes are replaced here by empty ones, so that this needs no Meson module and runs nothing that the
files name."""
import json
import pickle
import sys

# The fields that memvet implements, and then those that do not affect a test's run.
KNOWN_TEST_FIELDS = """
    cmd_args cmd_is_exe env exe_fname exe_wrapper expected_exitcode expected_fail fname is_cross_built is_parallel name
    needs_exe_wrapper priority project_name protocol should_fail suite timeout workdir
    cmd_is_built depends verbose version
""".split()
KNOWN_SETUP_FIELDS = "env exclude_suites exe_wrapper timeout_multiplier gdb".split()


class Record(dict):
    """Stands for any class. The test setups are among much else, some of it in Meson's own containers."""

    __hash__ = object.__hash__

    def __init__(self, *args):
        pass

    def __setstate__(self, state):
        parts = state if isinstance(state, tuple) else (state,)
        for part in parts:
            if isinstance(part, dict):
                self.__dict__.update(part)

    def extend(self, items):
        pass

    add = extend


class Reader(pickle.Unpickler):
    def find_class(self, module, name):
        if name == "getattr":
            return lambda owner, attribute: type(attribute, (Record,), {})
        return type(name, (Record,), {})


def read_pickle(name, describe):
    path = f"meson-private/{name}"
    try:
        with open(path, "rb") as file:
            return describe(Reader(file).load())
    except Exception as error:
        sys.exit(f"Meson's {path} cannot be read: {error!r}")


def get_environment_changes(owner):
    for method, name, values, separator in getattr(owner.env, "envvars", []):
        operation = method.__name__.rsplit("_", 1)[-1]
        value = separator.join(values)
        yield {"operation": operation, "name": name, "value": value, "separator": separator, "keepsEmptyValue": True}


def find_unknown_fields(owner, known_fields):
    # A Record is an empty dict, and so is false.
    fields = vars(owner).items()
    return [name for name, value in fields if name not in known_fields and (isinstance(value, Record) or value)]


def get_interpreter(test):
    # A Meson that has exe_fname puts the interpreter in fname itself.
    program = "" if hasattr(test, "exe_fname") else test.fname[0]
    if program.endswith(".jar"):
        return ["java", "-jar"]
    return ["mono"] if program.endswith(".exe") and not test.is_cross_built else []


def describe_test(test):
    needs_emulator = test.is_cross_built and test.needs_exe_wrapper
    return {
        "name": test.name,
        "project": test.project_name,
        "interpreter": get_interpreter(test),
        "emulator": test.exe_wrapper.command if needs_emulator and test.exe_wrapper is not None else [],
        "needsEmulator": bool(needs_emulator and getattr(test, "cmd_is_exe", True)),
        "shouldFail": bool(getattr(test, "should_fail", False) or getattr(test, "expected_fail", False)),
        "passingStatus": getattr(test, "expected_exitcode", None) or 0,
        # Meson merges this into the inherited environment, so a test's own unset() has no effect.
        "environment": list(get_environment_changes(test)),
        "unknownFields": find_unknown_fields(test, KNOWN_TEST_FIELDS),
    }


def describe_setup(name, setup, default_name):
    removals = [{"operation": "unset", "name": variable} for variable in getattr(setup.env, "unset_vars", [])]
    return {
        "name": name,
        "isDefault": name == default_name,
        "wrapper": setup.exe_wrapper or [],
        "environment": [*get_environment_changes(setup), *removals],
        "timeoutMultiplier": setup.timeout_multiplier,
        "excludedSuites": getattr(setup, "exclude_suites", []),
        "unknownFields": find_unknown_fields(setup, KNOWN_SETUP_FIELDS),
    }


def describe_build(build):
    setups = [describe_setup(name, setup, build.test_setup_default_name) for name, setup in build.test_setups.items()]
    return {"project": build.project_name, "setups": setups}


tests = read_pickle("meson_test_setup.dat", lambda serialised: [describe_test(test) for test in serialised])
json.dump({**read_pickle("build.dat", describe_build), "tests": tests}, sys.stdout)
