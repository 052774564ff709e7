typedef struct {
    NAME_filter filter;
} NAME_memory;
