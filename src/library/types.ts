import type { AnyFunction } from '../options.ts'
import type { Pointer } from '../values/pointer.ts'

// biome-ignore lint/suspicious/noExplicitAny: without generated types, C values have no static type
export type Untyped = any

/** memvet's own tools, which are under `lib.$` so that no C name can collide with them. */
export interface Tools<T = Record<string, Untyped>> {
  /**
   * Allocates a heap block of exactly the size of `type`, which is freed when its scope ends. Without `init` the block
   * is uninitialised; members that `init` omits are zero. An array type gives a pointer to its first element.
   */
  new: <V = Untyped>(type: string, init?: unknown) => Pointer<V>
  /** Like `new`, but memvet never frees the block: for memory whose ownership passes to the library. */
  malloc<V = Untyped>(type: string, init?: unknown): Pointer<V>
  /** libc's `free`, for results that the caller owns. */
  free(pointer: Pointer | null): void
  /** Moves a pointer or callback to the library's scope, so that it may outlive its test. */
  keep<V extends Pointer | AnyFunction | null>(value: V): V
  /** The same functions, returning a `Pointer` where the plain call returns a string or bytes. */
  readonly raw: string extends keyof T
    ? Record<string, Untyped>
    : { [Name in keyof T as T[Name] extends AnyFunction ? Name : never]: RawFunction<T[Name]> }
  /** With `raw`, the callback's `char *` arguments arrive as `Pointer`s: for text with a length and no NUL. */
  callback(fn: AnyFunction, options?: { raw?: boolean }): AnyFunction
  /**
   * Redirects the library's own calls to `name` to `fn`, until the current scope ends. Returns the real function, which
   * `lib[name]` also remains. `'file.c:name'` selects among static functions that share a name.
   */
  mock<Name extends (keyof MocksOf<T> & string) | (string & {})>(
    name: Name,
    fn: Name extends keyof MocksOf<T> ? MocksOf<T>[Name] : UntypedFunction,
    options?: MockOptions,
  ): Name extends keyof MocksOf<T> & keyof T ? T[Name] : UntypedFunction
  /** Converts `value` as a C cast does. A cast also sets the type of a variadic argument. */
  cast(type: string, value: unknown): Untyped
  /** C source text as an argument of a function-like macro, such as a type or a member name. */
  token(text: string): object
  /** `*pointer` as an argument of a function-like macro, which can then assign to it. */
  deref(pointer: Pointer): object
  sizeof(type: string): number
  /** `&name` in C, for a global. */
  addressOf(name: string): Pointer
  /** The value of `errno` after the last call, which is also its initial value in the next call. */
  errno: number
  /** Checks for leaks, unloads the library and stops its host. Throws on findings. Idempotent. */
  close(): void
}

interface MockOptions {
  /** The C types of the variadic arguments, or a function that computes them from the fixed arguments. */
  variadic?: readonly string[] | ((...fixed: Untyped[]) => readonly string[])
}

type UntypedFunction = (...args: Untyped[]) => Untyped

/** Generated declarations list the mock type of each function under a key that is not a valid C name. */
type MocksOf<T> = string extends keyof T
  ? object
  : T extends { readonly $: Tools<infer Api> }
    ? ListedMocks<Api>
    : ListedMocks<T>

type ListedMocks<Api> = '$ mocks' extends keyof Api ? NonNullable<Api['$ mocks']> : object

type RawFunction<F> = F extends (...args: infer Args) => infer Result
  ? (...args: Args) => [Extract<Result, string | Uint8Array>] extends [never] ? Result : Pointer<number>
  : never

/** `T` may be a generated module's `Api`, or the type of the module itself. */
type LibraryMembers<T> = string extends keyof T
  ? T
  : { -readonly [Name in keyof T as Exclude<Name, '$' | 'default' | '$ mocks'>]: T[Name] }

/** A loaded library: its functions, constants and globals under their C names. */
export type Library<T = Record<string, Untyped>> = LibraryMembers<T> & Disposable & { readonly $: Tools<T> }

/** The values that a `T *` parameter accepts, in generated declarations. */
export type PointerTo<T, Name extends string, Other = never> = Pointer<Untyped, Name> | readonly T[] | Other | null
