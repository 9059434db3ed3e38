import type { AnyFunction } from '../options.ts'
import { getNativeReference } from '../values/native-references.ts'
import { createPointer, Pointer } from '../values/pointer.ts'
import type { ExportedSymbol } from './bindings/binding-model.ts'
import type { ClassBinding } from './bindings/directives.ts'

/** Returns a pointer to the same address, with `prototype` as its prototype. */
export function toClassInstance(value: unknown, prototype: object): unknown {
  const reference = value instanceof Pointer ? getNativeReference(value) : undefined
  return reference ? createPointer(reference.getLocation(), reference.target, undefined, prototype) : value
}

/** Makes `Symbol.dispose` call `free`, unless the object is in `disposed` already. */
export function makeDisposable(
  target: object,
  free: (pointer: unknown) => void,
  disposed: WeakSet<object> = new WeakSet(),
): void {
  Object.defineProperty(target, Symbol.dispose, {
    configurable: true,
    value(this: object): void {
      if (disposed.has(this)) return
      disposed.add(this)
      free(this)
    },
  })
}

/** Instances extend `Pointer`, so they can also be passed to any C function. */
export function defineClass(
  classBinding: ClassBinding,
  getFunction: (exported: ExportedSymbol) => AnyFunction,
): AnyFunction {
  function Class(...args: unknown[]): unknown {
    if (!new.target) throw new TypeError(`${classBinding.name} is a class; call it with new.`)
    if (!classBinding.init)
      throw new TypeError(
        `${classBinding.name} has no constructor. Name one in the header: // $ init ${classBinding.key} <function>`,
      )
    const pointer = getFunction(classBinding.init)(...args)
    if (pointer === null)
      throw new Error(`${classBinding.init.symbol.name}() returned NULL, so no ${classBinding.name} was constructed.`)
    return toClassInstance(pointer, new.target.prototype)
  }
  const { prototype } = Class
  Object.setPrototypeOf(prototype, Pointer.prototype)
  const disposed = new WeakSet<object>()
  const createMethod = (exported: ExportedSymbol): AnyFunction =>
    function (this: object, ...args: unknown[]): unknown {
      if (exported === classBinding.cleanup) disposed.add(this)
      return getFunction(exported)(this, ...args)
    }
  for (const exported of classBinding.methods) {
    for (const name of exported.names)
      Object.defineProperty(prototype, name, { value: createMethod(exported), writable: true, configurable: true })
  }
  for (const { name, getter, setter } of classBinding.properties) {
    Object.defineProperty(prototype, name, {
      get: getter && createMethod(getter),
      set: setter && createMethod(setter),
      configurable: true,
    })
  }
  if (classBinding.cleanup) makeDisposable(prototype, getFunction(classBinding.cleanup), disposed)
  return Object.defineProperty(Class, 'name', { value: classBinding.name })
}
