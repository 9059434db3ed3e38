/* Compiled after a failed build, to distinguish a broken compiler from a source that does not compile. */
#ifdef __cplusplus
#error "It compiles C files as C++."
#endif

int memvet_compiles_c;
