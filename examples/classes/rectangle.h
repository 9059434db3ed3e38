// $ class rectangle
// $ property width
typedef struct rectangle rectangle_t;

// $ init rectangle
rectangle_t *init_rectangle(int width, int height);

// $ cleanup rectangle
void free_rectangle(rectangle_t *rectangle);

int get_area(const rectangle_t *rectangle);
int get_width(const rectangle_t *rectangle);
void set_width(rectangle_t *rectangle, int width);

// $ func_alias describe
// $ cleanup free
char *rectangle_to_string(const rectangle_t *rectangle);
