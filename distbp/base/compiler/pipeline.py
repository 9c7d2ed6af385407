"""numba's compiler, without the work that kernels do not need.

Left to itself, numba compiles an inner function once for each constant that it is called with, optimises it, and makes
machine code that nobody calls. It counts references to arrays, optimises each caller three times, and keeps a second
copy of the kernel inside its wrapper. Here an inner function is translated once for each list of types, and only the
finished kernel is optimised. That halves the time.
"""

import functools
import inspect
import pickle
from collections.abc import Callable
from typing import Any, get_args

import llvmlite
import numba
from numba.core import compiler, config, errors, serialize, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.runtime import rtsys
from numba.core.targetconfig import ConfigStack
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

Function = Callable[..., Any]

_TARGET: Any = cpu_target
_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "USING_SVML", "DEBUG_JIT")
"""Those of numba's that change the machine code."""
_ALLOCATORS = {"array", "arange", "copy", "empty", "empty_like", "full", "ones", "zeros", "zeros_like"}
"""A kernel that names one of these makes arrays, so numba must count references in it."""

_NEEDLESS = {
    "WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "RewriteDynamicRaises",
    "RewriteSemanticConstants", "DeadBranchPrune", "InlineInlinables", "InlineOverloads", "NopythonRewrites",
    "FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass",
}  # fmt: skip
"""numba's passes for parts of Python that no kernel uses, or for what LLVM does anyway."""

_inner: set[Function] = set()


class _Lean(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [entry for entry in manager.passes if entry[0].__name__ not in _NEEDLESS]
        manager.finalize()
        return [manager]


class _Whole(JITCodeLibrary):
    """A kernel with its wrapper and its inner functions."""

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if not function.is_declaration and function.name.startswith("_ZN6distbp"):
                function.attributes.add("noinline")
        super().add_ir_module(ir_module)

    def _optimize_final_module(self) -> None:
        if not hasattr(self._codegen, "_pass_builder"):  # Before 0.62, numba arranged its passes otherwise.
            return super()._optimize_final_module()
        manager, builder = self._codegen._module_pass_manager()
        manager.run(self._final_module, builder)


class _Fragment(JITCodeLibrary):
    """An inner function. It is only ever linked into a kernel."""

    _optimize_functions = _Whole._optimize_functions

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _translate(function: Function, arguments: tuple[Any, ...], counted: bool) -> Any:
    flags: Any = compiler.Flags()
    inner, context = function in _inner, _TARGET.target_context
    flags.nrt, flags.error_model, flags.no_cfunc_wrapper, flags.enable_ssa = counted, "numpy", True, True
    flags.no_compile = flags.no_cpython_wrapper = flags.forceinline = inner
    flags.release_gil = not inner
    kind = JITCodeLibrary if counted else _Fragment if inner else _Whole
    library = kind(context.codegen(), function.__qualname__)
    library.enable_object_caching()
    return compiler.compile_extra(
        _TARGET.typing_context, context, function, arguments, None, flags, {}, library, _Lean
    )


def allow_calls(function: Function) -> None:
    """Let kernels and inner functions call this one, with every argument by position."""
    translated = functools.cache(functools.partial(_translate, function))

    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            if keywords:
                raise errors.TypingError(f"{function.__name__} takes its arguments by position")
            return translated(tuple(map(types.unliteral, arguments)), ConfigStack().top().nrt).signature

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = translated(tuple(signature.args), context.enable_nrt)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    _inner.add(function)
    infer_global(function, types.Function(Template))
    lower_builtin(function, types.VarArg(types.Any))(call)


def allow_calls_at(name: Function, function: Function) -> None:
    """Let compiled code call `name` with the address of the kernel `function`, and then that kernel's arguments."""

    class Template(AbstractTemplate):
        key = name

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return _result_type(function)(types.int64, *_argument_types(function))

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, kinds = context.call_conv, (signature.return_type, signature.args[1:])
        target = builder.inttoptr(values[0], convention.get_function_type(*kinds).as_pointer())
        status, result = convention.call_function(builder, target, *kinds, values[1:])
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return result

    infer_global(name, types.Function(Template))
    lower_builtin(name, types.VarArg(types.Any))(call)


def address(function: Function, compiled: Any) -> int:
    """Where a kernel's machine code begins in this process."""
    [result] = compiled.overloads.values()
    assert result.signature.return_type == _result_type(function), f"{function.__name__} returns another type"
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def _reached(function: Function) -> set[Function]:
    """The function, and the inner functions that it calls at any depth."""
    named = (function.__globals__.get(name) for name in function.__code__.co_names)
    return {function}.union(
        *(_reached(other) for other in named if inspect.isfunction(other) and other in _inner)
    )


def _type_of(annotation: Any) -> Any:
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    _, dtype, access = get_args(annotation)
    return types.Array(getattr(numba, dtype), 1, "C", readonly=access == "read")


def _argument_types(function: Function) -> tuple[Any, ...]:
    parameters = inspect.signature(function, eval_str=True).parameters.values()
    return tuple(_type_of(each.annotation) for each in parameters)


def _result_type(function: Function) -> Any:
    """Nothing, a scalar, or a tuple of scalars."""
    annotation = inspect.signature(function, eval_str=True).return_annotation
    if parts := get_args(annotation):
        return types.BaseTuple.from_types([_SCALARS[part] for part in parts])
    return types.none if annotation is None else _SCALARS[annotation]


def _callable(function: Function, result: Any) -> Function:
    """The machine code, behind a check of the arguments' types."""
    dispatcher = CPUDispatcher(function, targetoptions={"nopython": True})
    dispatcher.add_overload(result)
    dispatcher.disable_compile()
    return dispatcher


def build(function: Function) -> tuple[Function, bytes]:
    """Compile a kernel for the types in its annotations. The bytes are for `load`."""
    counted = any(_ALLOCATORS.intersection(part.__code__.co_names) for part in _reached(function))
    with global_compiler_lock:
        result = _translate(function, _argument_types(function), counted)
        assert not result.library.has_dynamic_globals, f"{function.__name__} holds an address of this process"
        return _callable(function, result), serialize.dumps(result._reduce())


def load(function: Function, code: bytes) -> Function:
    """The kernel that `build` made. Unlike numba's cache, this imports no more of the compiler."""
    with global_compiler_lock:
        rtsys.initialize(_TARGET.target_context)
        return _callable(
            function, compiler.CompileResult._rebuild(_TARGET.target_context, *pickle.loads(code))
        )


def identity() -> str:
    """The compiler, its settings, and the processor that it compiles for."""
    with global_compiler_lock:
        processor = _TARGET.target_context.codegen().magic_tuple()
    settings = [getattr(config, name, None) for name in _SETTINGS]
    return repr((numba.__version__, llvmlite.__version__, settings, processor))
