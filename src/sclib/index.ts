import { loadSession, resolveSettings } from '../library/load.ts'
import type { Tools } from '../library/types.ts'
import { createOptionError, isObject, type LoadOptions } from '../options.ts'
import { formatBriefValue } from '../text.ts'
import { type ArrayFunction, createArrayFunction, generateMetadataDeclarations } from './array-function.ts'

export type { ArrayFunction } from './array-function.ts'

export interface ArrayOptions<Name extends string> extends Omit<LoadOptions, 'functions'> {
  /** The functions to bind. Each is described by the macros of `sclib.h`. */
  functions: readonly Name[]
}

export type ArrayLibrary<Name extends string> = Record<Name, ArrayFunction> & Disposable & { readonly $: Tools }

/** Loads array functions written for SClib, which need no header. */
export async function loadArrays<const Name extends string>(options: ArrayOptions<Name>): Promise<ArrayLibrary<Name>> {
  const { functions, ...rest } = isObject(options) ? options : ({} as ArrayOptions<Name>)
  if (
    !Array.isArray(functions) ||
    functions.length === 0 ||
    !functions.every((name) => typeof name === 'string' && /^[A-Za-z_]\w*$/.test(name))
  ) {
    throw createOptionError(
      `The option "functions" must be a list of C function names, but got ${formatBriefValue(functions)}.`,
    )
  }
  const loaded = await loadSession(
    resolveSettings({ ...rest, code: [rest.code ?? '', ...functions.map(generateMetadataDeclarations)].join('\n') }),
  )
  const { library } = loaded
  try {
    const bound = Object.fromEntries(functions.map((name) => [name, createArrayFunction(loaded, name)]))
    return Object.defineProperties(bound, {
      $: { value: library.$ },
      [Symbol.dispose]: { value: library[Symbol.dispose] },
    }) as ArrayLibrary<Name>
  } catch (error) {
    library.$.close()
    throw error
  }
}
