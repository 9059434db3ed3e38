const createKeywordSet = (text: string): Set<string> => new Set(text.trim().split(/\s+/))

export const CONST_KEYWORDS: Set<string> = createKeywordSet('const __const __const__')
export const ATTRIBUTE_KEYWORDS: Set<string> = createKeywordSet('__attribute__ __attribute __declspec _Alignas alignas')
export const ASM_KEYWORDS: Set<string> = createKeywordSet('asm __asm __asm__')
export const TYPEOF_KEYWORDS: Set<string> = createKeywordSet(
  'typeof __typeof __typeof__ typeof_unqual __typeof_unqual__',
)
export const TAG_KEYWORDS: Set<string> = createKeywordSet('struct union enum')
export const STORAGE_KEYWORDS: Set<string> = createKeywordSet('typedef static constexpr')
/** clang has keywords for some calling conventions. */
export const CONVENTION_KEYWORDS: Set<string> = createKeywordSet(
  '__cdecl __stdcall __fastcall __thiscall __pascal __vectorcall __regcall',
)
/** Before C23 these keywords are ordinary identifiers. */
export const C23_KEYWORDS: Set<string> = createKeywordSet('alignas constexpr static_assert thread_local typeof_unqual')
export const BIT_INT_KEYWORDS: Set<string> = createKeywordSet('_BitInt _ExtInt')

/** Keywords that do not affect how a value is laid out or passed. */
export const IGNORED_KEYWORDS: Set<string> = createKeywordSet(`
  extern auto register inline __inline __inline__ _Noreturn _Thread_local __thread thread_local __auto_type
  volatile __volatile __volatile__ restrict __restrict __restrict__ __extension__
  _Nullable _Nullable_result _Nonnull _Null_unspecified`)

export const BASIC_TYPE_KEYWORDS: Set<string> = createKeywordSet(`
  void char short int long float double signed __signed __signed__ unsigned _Bool _Complex __complex __complex__ __int128`)

/** Keywords in some compilers or standards, and typedef names in others. A typedef takes precedence. */
export const EXTENDED_TYPES: Record<string, string | null> = {
  bool: '_Bool',
  __int128_t: '__int128',
  __uint128_t: 'unsigned __int128',
  _Float32: 'float',
  _Float64: 'double',
  _Float32x: 'double',
  _Float64x: 'long double',
  __float80: 'long double',
  _Float16: null,
  _Float128: null,
  __float128: null,
  __fp16: null,
  __bf16: null,
  _Decimal32: null,
  _Decimal64: null,
  _Decimal128: null,
  __builtin_va_list: null,
  __builtin_ms_va_list: null,
  __builtin_sysv_va_list: null,
}

/** Normalises specifiers such as `long unsigned int` to one name. Returns `undefined` for a complex integer. */
export function getCanonicalTypeName(parts: string[]): string | undefined {
  const specifiers = parts.join(' ').split(' ')
  const hasSpecifier = (specifier: string): boolean => specifiers.includes(specifier)
  const longs = 'long '.repeat(specifiers.filter((specifier) => specifier === 'long').length)
  const complex = specifiers.some((specifier) => /complex/i.test(specifier)) ? ' _Complex' : ''
  const unsigned = hasSpecifier('unsigned') ? 'unsigned ' : ''
  if (hasSpecifier('void')) return 'void'
  if (hasSpecifier('_Bool')) return '_Bool'
  if (hasSpecifier('float')) return `float${complex}`
  if (hasSpecifier('double') || (complex && specifiers.length === 1)) return `${longs}double${complex}`
  if (complex) return undefined
  if (hasSpecifier('char'))
    return specifiers.some((specifier) => /^(__)?signed/.test(specifier)) ? 'signed char' : `${unsigned}char`
  if (hasSpecifier('__int128')) return `${unsigned}__int128`
  return unsigned + (hasSpecifier('short') ? 'short' : longs.trim() || 'int')
}
