import { requireLazyModule } from '../lazy-modules.ts'
import type { AnyFunction } from '../options.ts'
import type { BindingModel } from './bindings/binding-model.ts'
import type { LibraryMemory } from './calls/library-memory.ts'
import type { FunctionFactory } from './function-factory.ts'
import type { Tools } from './types.ts'

/** Creates `$.mock`, which is synchronous but loads its implementation only on the first call. */

interface MockToolContext {
  memory: LibraryMemory
  bindingModel: BindingModel
  functions: FunctionFactory
  library: object
  raw: object
}

export function createMockTool({ memory, bindingModel, functions, library, raw }: MockToolContext): Tools['mock'] {
  const added = new WeakSet<object>()
  const addUndeclared = (object: object, name: string, value: AnyFunction): void => {
    const existing = Object.getOwnPropertyDescriptor(object, name)
    // `await` would treat a library with a `then` function as a thenable.
    if (name === 'then' || (existing && !added.has(existing.value))) return
    added.add(value)
    Object.defineProperty(object, name, { value, configurable: true, writable: true })
  }
  const mock = (name: string, fn: AnyFunction, options = {}): AnyFunction => {
    functions.mocks ??= new (requireLazyModule('library/mocks/index').Mocks)(memory, bindingModel)
    const real = functions.mocks.addMock(name, fn, options)
    if (real.declared) return functions.getFunction(real.declared)
    addUndeclared(library, real.name, real.plain)
    addUndeclared(raw, real.name, real.raw)
    return real.plain
  }
  return mock as Tools['mock']
}
