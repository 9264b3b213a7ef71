"""LLVM modules as machine code for this processor."""

from typing import Any

from llvmlite import binding


def machine_code(module: Any, name: str) -> tuple[int, Any]:
    """The address of one of the module's functions, and the engine that must outlive its use."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_default_triple().create_target_machine(
        binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), jit=True
    )
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    engine.finalize_object()
    return engine.get_function_address(name), engine
